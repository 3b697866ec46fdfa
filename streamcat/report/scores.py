"""How a model's scores are headed and written, in the terminal and in the report."""

SCORE_COLUMNS = {
    "log_loss": ("log-loss", ".4f"),
    "brier": ("Brier", ".4f"),
    "accuracy": ("accuracy", ".1%"),
    "calibration_error": ("calibration error", ".1%"),
    "auroc": ("AUROC", ".3f"),
    "rmse": ("RMSE", ",.3f"),
    "coverage_90": ("90% interval covers", ".1%"),
}
