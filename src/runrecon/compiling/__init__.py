"""Compiling kernels once: in this process, and across processes."""
