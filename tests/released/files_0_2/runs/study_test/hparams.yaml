_instantiator: lightning.pytorch.cli.instantiate_module
integrator: adjoint
kappa: 2.0
method: rk4
n_basis: 10
rho: 0.0001
warp: diffeomorphic
