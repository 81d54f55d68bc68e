# The 128 x 256 matrix, with beta and gamma of four layers, for 40-sparse vectors at 40 dB.
model:
  class_path: SyntheticRecovery
  init_args:
    m: 128
    n: 256
    k: 40
    depth: 4
    snr: 40
    learning_rate: 0.25
    matrix_learning_rate: 0.03
data:
  class_path: SyntheticData
  init_args:
    n: 256
    k: 40
    batch_size: 64
    steps_per_epoch: 25
    validation_samples: 512
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
  default_root_dir: runs/synthetic_matrix
