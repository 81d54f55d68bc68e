"""The parts of the kernel that emit LLVM code."""
