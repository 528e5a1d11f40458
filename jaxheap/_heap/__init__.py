"""The paper's transform: rotations, paths, the scan over them and the analytic form."""
