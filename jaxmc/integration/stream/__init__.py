"""The stream of draws behind an estimate or a tally.

- `_integrand.py`: the function and the law, on one draw. `_box.py` is the law of `integrate`.
- `_info.py`: what is known of an integrand before it runs, such as its shapes and its cost.
- `_traced.py`: an integrand as programs, in which every parameter is an explicit input.
- `_chunks.py`: how many chunks there are, and which points each holds, for each `method`.
- `_stream.py`: the draws of a chunk, and its terms.
- `_chunk_job.py`: the base of the jobs that visit every chunk, on one device or on many.
- `_identity.py`: how a checkpoint recognises the call.
"""
