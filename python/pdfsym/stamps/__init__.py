"""The paper's estimators of stamps, and stamps that are cut from frames."""
