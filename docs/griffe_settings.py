"""Cuts a settings class down to its settings, in the API reference. mkdocs.yml names this file."""

import griffe

MODULES = ("calib.strategies.", "calib.user_models.")


class SettingsOnly(griffe.Extension):
    """Drops the methods and class variables that only calib itself uses."""

    def on_class_members(self, *, cls, **others):
        if not (
            cls.path.startswith(MODULES) or cls.name in ("Strategy", "ModelSettings", "Settings")
        ):
            return
        for name, member in list(cls.members.items()):
            is_setting = member.is_attribute and "instance-attribute" in member.labels
            if name != "__init__" and not (is_setting and member.annotation is not None):
                del cls.members[name]
