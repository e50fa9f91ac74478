"""The model and the algorithms. Imports nothing from Kubernetes or BPF."""
