"""Queues whose rates change with time, on a grid of levels.

| File            | Its job                                                            |
|-----------------|--------------------------------------------------------------------|
| `cells.py`      | The equation, and the polynomials that stand for its solution      |
| `mesh.py`       | Where the cells lie                                                |
| `motion.py`     | The equation on the cells, du/dt = L u                             |
| `resolvent.py`  | The inverse of I − hL, for implicit steps                          |
| `pace.py`       | How many steps a segment needs                                     |
| `stepping.py`   | Moving through one segment, by steps                               |
| `shifting.py`   | The same by exact shifts, for a chain that seldom jumps            |
| `stairs.py`     | How many shifts a segment needs                                    |
| `marching.py`   | Moving through a schedule                                          |
| `cycles.py`     | The law that repeats                                               |
| `settling.py`   | When a transient has reached that law                              |
| `tails.py`      | One tail of the content, on one grid                               |
| `reading.py`    | A value and its error, from two grids                              |
| `content.py`    | The law of the content                                             |
| `absorbing.py`  | A first passage, on one grid                                       |
| `passage.py`    | Its law                                                            |
| `outage.py`     | Its chance from a random phase                                     |
| `spells.py`     | The spells at an end of the buffer                                 |
| `spell_laws.py` | The transform of their lengths and amounts                         |
"""
