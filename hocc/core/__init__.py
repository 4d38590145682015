"""The Hamiltonian, tensors, the contraction engine and the solvers."""
