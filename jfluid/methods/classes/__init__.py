"""The long run of many reversible classes, exactly, without their product chain.

Let Q be the generator of all classes together, and R the diagonal of its net rates. The tail by
state, F(x) = P(Q > x, state), solves F′ R = F Q. So it is a sum of *modes* φ e^{−zx}, where

    φ (Q + zR) = 0.

Q + zR is a Kronecker sum over the classes, less zc for the capacity c. So φ is a Kronecker product
of one eigenvector of each class's Q_k + zR_k, and their eigenvalues add up to zc. This separation
is due to Stern and Elwalid (1991).

| File | Its step |
|---|---|
| `spectra.py` | One class's eigenvalues and eigenvectors, at one z |
| `panels.py` | The z at which they are tabulated, so that they can be interpolated |
| `modes.py` | Each mode's z, and products with the matrix of all modes |
| `amplitudes.py` | How much of each mode the ends of the buffer call for |
| `law.py` | The law, as a sum of exponentials |
"""
