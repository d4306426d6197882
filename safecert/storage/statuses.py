"""What each status in a map means, in words for users and in the order of their tables."""

MEANINGS = {
    "certified": "inside, compatible, and confirmed to recover between the time samples too",
    "fragile": "inside at the time samples, but not confirmed to recover",
    "incompatible": "inside, but no input meets every active row with room to spare",
    "undefined": "inside, but a rate is not finite or the solver failed",
    "inadmissible": "inside only by flows that break the input bounds",
    "outside": "within the constraints, but no backup recovers it",
    "unsafe": "breaks a constraint now",
    "pending": "not evaluated",
}
