"""The running whole: poll, reconnect, detect, queue commands; -d, -k and -c."""

from nutbridge import moved

__getattr__ = moved.forwarder(__name__)
