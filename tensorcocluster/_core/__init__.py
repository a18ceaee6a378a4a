"""What both layers need: arrays, tensors, graphs, low rank, plain clustering and the compiler."""
