"""What people look at: the live page, metrics, the replay report and plots."""
