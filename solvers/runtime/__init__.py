"""What a run needs from the machine. Nothing here knows of PDEs or of probability.

    parallel    reductions, errors that every rank raises, and the halo exchange
    exchange    rows sent to any rank, look-ups and sorting
    memory      how much memory a rank may have
    timing      lines in PETSc's `-log_view`, and the ledger that charges shared work to each run
    checkpoint  the work that a stopped run keeps, so that it can resume
    registry    the implementations of an interface that a user can choose by name

Rows are shared out by an array `bounds`: rank r has those from bounds[r] up to bounds[r + 1], which
may be none. A function that takes a communicator is collective.
"""
