"""Is every fit right, or else warned of? And does exact mode always arrive?"""
