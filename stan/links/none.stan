// Only a published control arm needs a link. Another file of this folder then takes the place of this one.
