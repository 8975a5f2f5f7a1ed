"""The CPU back end: a kernel's jaxpr as vector machine code, with one sample in each lane.

`translation` turns the jaxpr into a `graph` of scalar operations, `schedule` puts them in order, `emission` writes
them as LLVM vector code, `machine` compiles that, and `program` runs it on arrays.
"""
