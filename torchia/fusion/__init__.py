"""The fused path: the stages' own PyTorch code, run with a network or subband in each SIMD lane.

``purity`` decides whether code may be traced. ``tracer`` records its operations on one network as
the typed loops of ``loops``, ``optimizer`` merges them, and ``bands`` moves subbands into the
lanes. ``codegen`` prints C++, ``compiler`` builds it and ``executable`` runs it. ``vectorize`` ties
these to autograd, and ``fused`` to a method's signature.
"""
