"""Events that wait to learn their outcome. Each of the three kinds of risk has its own way.

They wait at the front, not with their entity. So an outcome finds them after an eviction, and a
horizon passes for an entity that is never heard from again. `judged.py` has what the three share.
"""
