"""The regressors, which turn superpixels into atoms, and what they predict."""
