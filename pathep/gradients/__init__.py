"""The derivative of an ensemble mean with respect to the parameters of the model.

`rule` attaches it to a traced run, and combines three estimators:

| Module | Estimator of ∂⟨S⟩ | Used for |
| --- | --- | --- |
| `pathwise` | ⟨∂S⟩, at fixed noise | Positions that move smoothly with the parameters |
| `likelihood_ratio` | ⟨(S − b) ∂ ln p⟩ | Jumps and switches |
| `damped` | A mixture of the two | Diffusions with sensitive dependence on their start |

`forward`, `one_parameter` and `transport` serve forward mode. `missing_terms` finds where these
estimators would miss a term, and `nan_tangents` then makes the derivative NaN.
"""
