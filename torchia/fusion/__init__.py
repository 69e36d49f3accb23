"""The fused path: the stages' own PyTorch code, run with one network in each SIMD lane.

``tracer`` records the operations on one network as the loops of ``loops``, by the rules in
``operations``. ``optimizer`` merges them, ``codegen`` prints them as C++ and ``compiler`` builds
that. ``vectorize`` ties these to autograd, and ``fused`` to the pipeline's signature.
"""
