def choice_in_words(t):
    return ""
