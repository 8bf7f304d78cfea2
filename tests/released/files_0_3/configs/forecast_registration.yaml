# Forecast the end of each ECG5000 beat, with a network trained on RegistrationLoss. Test takes --ckpt_path.
# torchfrechet fit --config configs/forecast_registration.yaml
seed_everything: 0
trainer:
  accelerator: auto
  devices: 1
  default_root_dir: runs/forecast_registration
  max_epochs: 100
  check_val_every_n_epoch: 50
  log_every_n_steps: 8
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: {save_dir: runs, name: forecast_registration}
model:
  class_path: torchfrechet.lightning.Forecaster
  init_args:
    loss: registration
    timing: 30.0
data:
  class_path: torchfrechet.lightning.BeatEndings
  init_args:
    folder: null  # TORCHFRECHET_DATA
