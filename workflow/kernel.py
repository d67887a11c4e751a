"""Start an IPython kernel for one unattended run, without what only a person at it would use."""

import gc
import sys

# The collector's default of 700 makes it search the imported modules for cycles again and again.
NEW_OBJECTS = 50_000

if __name__ == "__main__":
    gc.set_threshold(NEW_OBJECTS)
    sys.modules["debugpy"] = None  # the debugger, which ipykernel does without if it is missing
    del sys.path[0]  # this folder; IPython adds the notebook's

    from ipykernel.kernelapp import launch_new_instance

    launch_new_instance()
