_instantiator: lightning.pytorch.cli.instantiate_module
gamma: 0.01
learning_rate: 0.01
loss: registration
timing: 30.0
