"""Categorical and binned channels: the member models, their blend, and their scores.

Code 0 stands for every label that is not modelled, and codes 1 to K − 1 for the modelled ones.
"""
