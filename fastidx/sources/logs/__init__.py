"""Tables whose log says which of their files count. The other files hold rows that were deleted or never committed."""
