defaults: [phantoms, _self_]
families: {ellipses: 4, polygons: 1, shapes: 3, holes: 1.5, textures: 1, porous: 1.5, layers: 1, ct: 4}
sizes: [64, 96, 96, 112, 128, 128, 128, 128]
