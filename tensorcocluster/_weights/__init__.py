from .._input.weights import read_weights
def graphs_for(data, weights): return read_weights(weights, data)
