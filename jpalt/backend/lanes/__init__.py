"""The CPU back end: it compiles a kernel's jaxpr to vector machine code, with one sample in each lane of a vector.

The passes are those of any small compiler, and run in this order.

| Pass | Modules |
|---|---|
| Inline calls, drop dead code, and choose which steps share a loop | `flattening`, `fusion` |
| Lower arrays to a `graph` of scalars | `translation`, `interpreter`, `control_flow`, `arrays` |
| The rule for each primitive | `elementwise`, `rearranging`, `indexing`, `reductions` |
| Mathematical functions as arithmetic | `elementary`, `trigonometric`, `special` |
| Put each operation in a loop, and in order | `schedule`, `fission` |
| Write LLVM's text for operations and loops | `body`, `operations`, `instructions`, `memory` |
| Write the function that runs a batch | `emission`, `transposing`, `packing` |
| Compile that text, and run it on arrays | `machine`, `program` |
"""
