"""The release's number. Each stored format has a version of its own, and every one still opens.

Format                                   Marked by                                   Version
A model folder                           "semosd-jax/model" in config.json           1
A training run                           "semosd-jax/training" in training.json      1
A sweep                                  "semosd-jax/run" in run.json                3
Its failed blocks, proposals and states  the array `version`                         1
A link's, FT8 or packet memory           the arrays `format` and `version`           1
The FT8 prior                            "semosd-jax/ft8-prior" in its metadata      1
An FT8 run                               the array `version` of progress.npz         2
A packet run                             the same                                    1
Marks and text in files of LLRs          `message_start_v1` and `# soft_values_v1`   1
A decoded capture                        "semosd-jax/decoded" in decoded.json        1
Timings                                  "semosd-jax/speed" in speed.json            1
"""

__version__ = "0.3.0"
