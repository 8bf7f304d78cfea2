# Forecast the end of each ECG5000 beat, with a network trained on soft-DTW. Test takes --ckpt_path.
# torchfrechet fit --config configs/forecast_soft_dtw.yaml
seed_everything: 0
trainer:
  accelerator: auto
  devices: 1
  default_root_dir: runs/forecast_soft_dtw
  max_epochs: 100
  check_val_every_n_epoch: 50
  log_every_n_steps: 8
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: forecast_soft_dtw}
model:
  class_path: torchfrechet.lightning.Forecaster
  init_args:
    loss: soft-dtw
    gamma: 0.01
data:
  class_path: torchfrechet.lightning.BeatEndings
  init_args:
    folder: null  # TORCHFRECHET_DATA
