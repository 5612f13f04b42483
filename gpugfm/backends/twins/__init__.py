"""Each kernel again in plain NumPy, in a module at its file's path and with those of its arguments that it needs.

The twins are the numpy backend, and the independent check on the kernels. The kernels' comments
give the mathematics.
"""
