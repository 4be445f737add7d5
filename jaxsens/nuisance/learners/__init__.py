"""The built-in learners, and the adapter for scikit-learn estimators."""
