"""Categorical and binned channels, which forecast a probability for each label.

Fifteen simple models, the *members*, each forecast the next label, and a learned *blend* of them is
served. A channel models a limited number of labels, which are *listed* and have the codes 1 to K −
1. Code 0 stands for all the *unlisted* labels together.

- `kind` and `bins` declare the arrays, and `stages` binds them to the kernels in `step`.
- `members` has the members that count, and `blend` combines all of them.
- `encoder` and `vocabulary` decide which labels are listed, and `unlisted` scores the others.
- `corrections` applies `channels.context`. `scores` and `persistence` feed the summary and report.
"""
