"""Lets a program that XLA has compiled call a kernel, through XLA's foreign function interface (FFI).

The handler that XLA calls is machine code, which LLVM compiles here when it is first needed. No Python may run on
XLA's threads: Ctrl-C would raise inside the handler and leave the results unwritten, and a call that is running when
the interpreter ends would wait for it for ever.

`layout` describes XLA's structures, `routine` writes functions that use them, `handler` is what every kind of device
needs, and `threads` runs a kernel on XLA's pool of CPU threads.
"""
