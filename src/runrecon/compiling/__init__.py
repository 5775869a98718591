"""Compiling each kernel once for each model: once in a process, and once across processes.

A kernel is a JAX function of a problem, such as its gradient. A template is ordinary Python, which the user may change
between fits, so a program is never found by the template's name or identity. It is found in three steps, each slower
than the last. A digest of all that the template's functions can reach (`model.closure_digest`) says whether they must
be traced again. A digest of that trace names the program, in memory and on disk. Only if it is in neither is the
kernel compiled. The numbers in the data are arguments, so new data of the same shape reuse the program.

tracing:        The template's trace and its fingerprints, renewed when the template changes.
programs:       `Program`, a compiled kernel; and the check that refuses an index out of range.
index_origins:  The line of source behind an index, and whether that line means to go out of range.
fingerprint:    What a program depends on besides its model: this package, the libraries and the machine.
store:          The programs on disk.
caller:         Calling kernels on one problem many times.
devices:        The devices and the cores to compute on.
"""
