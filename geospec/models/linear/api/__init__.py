"""The linear models, from a formula and a frame.

Each is a part of y = rho Wy + X beta + WX theta + u with u = lambda Wu + e.
"""
