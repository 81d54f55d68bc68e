seed_everything: 0
trainer:
  accelerator: cpu
  max_epochs: 1
  enable_progress_bar: false
model:
  class_path: dtam_torch.training.recovery.SyntheticRecovery
  init_args:
    snr: 40.0
    m: 8
    n: 12
    k: 2
    depth: 2
    gamma: 0.1
    beta: 0.4
    backend: torch
    matrix_seed: 0
    learning_rate: 0.2
    matrix_learning_rate: 0.0
data:
  class_path: dtam_torch.training.recovery.SyntheticData
  init_args:
    n: 12
    k: 2
    batch_size: 4
    steps_per_epoch: 2
    validation_samples: 4
    workers: 0
    seed: 0
export: network.pt
ckpt_path: null
