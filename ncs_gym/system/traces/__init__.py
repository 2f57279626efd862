def read_trace(path): raise NotImplementedError
