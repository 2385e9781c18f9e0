"""The broker interface on kafka-python, with workarounds for its defects.

Comments name each workaround by a letter, such as "Guard A". docs/kafka.md describes them.
"""
