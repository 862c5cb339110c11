"""What an (S, s) rule implies for one decision.

``_rule`` holds the rule's values and the rows that it applies to, and ``_errors`` the laws of the
target's shock. ``_decisions`` gives the probabilities of adjusting and of staying, with their
gradients, and ``_outcomes`` the predictions and simulations. ``_kernels`` has the compiled loops.
"""
