"""Upper bounds on P(Q > x), for any number of independent finite sources.

Let W_t be the input less the capacity over the last t units of time. The content is the most that
W ever reaches, so P(Q > x) is the chance that W reaches x. Two bounds on that need only products
over the classes, and `least.py` takes the lower.

| File | Its job |
|---|---|
| `martingale.py` | A bound from the slowest mode. It holds exactly, and is close near a load of 1 |
| `crossings.py` | The mean number of times that W rises through x. It is close for many sources |
| `saddle.py` | The contours on which that is integrated |
| `transforms.py` | The joint transform of W and its slope |
"""
