"""Kernels over the UTF-8 buffers of Arrow: from lines of JSON to texts, and from texts to terms."""
