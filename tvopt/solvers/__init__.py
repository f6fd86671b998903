"""One method a module, and the rule that picks among them.

A method's module has `plan(composite, options, memory) -> Plan`, which is cheap, does not
iterate, and raises UnsupportedProblemError naming the term that the method cannot take.
"""
