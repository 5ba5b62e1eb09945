"""The parameters and attributes that several public names have in common."""

PARAMETERS = {
    # The regressors.
    "alpha": """
alpha : "auto", float or sequence of float, default="auto"
    Strength of the neighbour penalty, λ = ``alpha`` · (T/2000)², with T the mean
    total of absolute counts. Of a sequence, one is chosen by closed-form
    leave-one-out. ``"auto"`` stands for 37 values from 1e-2 to 1e7.""",
    "reject_outliers": """
reject_outliers : bool, default=True
    Find failed shots and leave them out, with one warning. It takes 20 shots.""",
    "regions": """
regions : str or array of shape (rows, cols), default="right"
    The ↑ side: ``"right"``, ``"left"``, ``"top"`` or ``"bottom"``. The middle line
    of an odd grid is ignored. ``"auto"`` divides at the valley between the clouds,
    with ↑ on the right or below. An array holds +1, −1, and 0 to ignore.""",
    "readout": """
readout : {"down_up", "up_total"}, default="down_up"
    What the two regions hold. With ``"up_total"``, the one that would hold ↓ holds
    all atoms, as when ↑ is read and then the total. Populations are still (↓, ↑).""",
    "grid_shape": """
grid_shape : (int, int), default=None
    Rows and columns of superpixels, needed only for flat input.""",
    "map_attributes": """
coef_ : ndarray of shape (rows * cols,)
    β, in atoms per count. It is 0 in ignored superpixels.
intercept_ : float
    β0, in atoms.
response_, response_error_ : float
    The map's N over the true N, as far as the training shots tell, and its standard
    error. With ``atom_number`` they are 1 and 0.
labels_ : ndarray of shape (rows, cols)
    Each superpixel's cloud from 0 to K − 1, or −1 where it is ignored. ↑ is 1.
signs_ : ndarray of shape (rows, cols)
    For two clouds, the same as +1 for ↑, −1 for ↓ and 0 for ignored.
mean_counts_, count_spread_ : ndarray of shape (rows * cols,)
    The training shots' mean, and their scatter at equal atom number.
n_shots_ : int
    Their number, without any that were left out as failed.""",
    "tuning_attributes": """
coef_std_ : ndarray of shape (rows * cols,)
    The posterior standard deviation of each weight; NaN if ``alpha`` is 0.
alpha_ : float
    The strength that was used.
alphas_, loo_curve_ : ndarray of shape (candidates,)
    The strengths that were tried and, for each, the root-mean-square leave-one-out
    angle in radians at contrast 1. Divide by the contrast to compare with Δθ.
loo_residuals_ : ndarray of shape (shots,)
    Each shot's angle error under the fit without it, in the same units. With more
    than two clouds it has K − 1 columns.
map_noise_ : float
    The share by which the errors of the map raise Δθ on shots like these.
outlier_mask_ : ndarray of shape (shots,)
    True for the shots that were left out as failed.""",
    "counts": """
X : array-like
    Superpixel counts in the shape seen by ``fit``, or the grid of one shot.""",
    # The functions that take a model.
    "model": """
model : estimator
    A fitted regressor, Pipeline or search, or a loaded export.""",
    "X": """
X : array-like or ShotStack
    What ``model.predict`` takes.""",
    "y": """
y : array-like of shape (shots,) or (shots, 2), default=None
    The reference Jz, and optionally δ/Δ. Without it, the shots must all be prepared
    alike, and the noise includes the atoms' own. A fringe model also takes phases,
    and a population model takes shares.""",
    "contrast": """
contrast : float, default=None
    The Ramsey contrast C, above 0 and at most 1. A model that was fitted to a fringe
    has its own.""",
    "contrast_error": """
contrast_error : float, default=None
    The standard error of C, which widens the interval of the squeezing. A contrast
    that a fringe measured brings its own.""",
    "true_atom_number": """
atom_number : float, default=None
    The true mean N of these shots, if it is known from elsewhere, as from
    :func:`skcal.metrics.projection_noise`. It overrules the model's.
atom_number_error : float, default=None
    The standard error, in atoms, of the ``atom_number`` that was given here or to
    the regressor. It widens the interval of the squeezing.""",
    "scan": """
scan : (X_scan, phase), default=None
    Further shots, and the known rotation of each in radians: a whole fringe, or a
    few dozen small tilts about the working point. Their slope replaces ``contrast``.
    They must have the contrast of the state that is measured.""",
    "cv": """
cv : int or cross-validation splitter, default=None
    If given, a copy of ``model`` is fitted for each fold, and the held-out
    predictions are pooled. Give a search whole, so that tuning is repeated too.""",
    "random_state": """
random_state : int or numpy.random.Generator, default=0
    Has no effect: the intervals draw no random numbers.""",
}
