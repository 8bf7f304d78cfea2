# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args:
      save_dir: runs
      name: forecast_registration
      version: test
      prefix: ''
      flush_logs_every_n_steps: 100
  callbacks: null
  fast_dev_run: false
  max_epochs: 100
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 50
  num_sanity_val_steps: null
  log_every_n_steps: 8
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: null
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs/forecast_registration
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: torchfrechet.lightning.Forecaster
  init_args:
    loss: registration
    timing: 30.0
    gamma: 0.01
    learning_rate: 0.01
data:
  class_path: torchfrechet.lightning.BeatEndings
  init_args:
    folder: .
    batch_size: 8
ckpt_path: forecaster.ckpt
verbose: true
weights_only: null
