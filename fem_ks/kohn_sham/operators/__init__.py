"""The Hamiltonian, and the engines that hold its matrices."""
