# @package _global_
name: lti
description: Learning the Invisible, for ellipses, polygons, objects with holes and textured material
minutes: 60
data:
  sizes: [64, 96, 128, 128]
