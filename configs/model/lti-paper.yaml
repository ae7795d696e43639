# PhantomNet at about the size of Bubba et al.'s: full resolution, tanh, growth 32, 64 and 128. It needs a GPU.
defaults: [lti-dense, _self_]
network:
  shear_levels: [1, 1, 1, 2, 2]
  widths: [64, 128, 256, 512]
  growths: [32, 64, 128, 128]
  layers: [4, 4, 4, 8]
  stride: 1
  activation: tanh
