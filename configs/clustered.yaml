# A learned score with beta and gamma, for eight runs of five adjacent nonzeros under a 96 x 256
# Gaussian matrix at 40 dB.
model:
  class_path: SyntheticRecovery
  init_args:
    m: 96
    n: 256
    k: 40
    depth: 6
    gamma: 0.8
    snr: 40
    score: shared
    learning_rate: 0.05
data:
  class_path: SyntheticData
  init_args:
    n: 256
    k: 40
    run: 5
    batch_size: 16
    steps_per_epoch: 100
    validation_samples: 128
trainer:
  max_epochs: 3
  log_every_n_steps: 10
  default_root_dir: runs/clustered
