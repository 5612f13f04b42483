"""Each kernel again in plain NumPy, in a module named after its file and with its arguments.

The twins are the numpy backend, and the independent check on the kernels. The kernels' comments
give the mathematics.
"""
