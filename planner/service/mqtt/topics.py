"""Names the service's own topics, below its prefix, and says which go out first."""

from planner.ingest.topics import topic_level

STATUS = "status"
HEARTBEAT = "heartbeat"
COMMAND = "command"
COMMAND_RESULT = "command/result"
PLANS = "plan/"
SETPOINTS = "setpoint/"
SCHEDULES = "schedule/"
PLAN_TOPICS = (f"{PLANS}current", f"{PLANS}next")
# Each of these is followed by an element's name.
ELEMENT_FOLDERS = (SETPOINTS, SCHEDULES)
# How the published topics begin, the most urgent first. The heartbeat follows the plans that it names.
PUBLISHED = (STATUS, SETPOINTS, COMMAND_RESULT, SCHEDULES, PLANS, HEARTBEAT)


def element_topic(folder: str, name: str) -> str:
    """Return an element's topic in one of `ELEMENT_FOLDERS`."""
    return folder + topic_level(name)


def urgency(topic: str) -> int:
    """Return a topic's place in the order of sending, from 0."""
    return next((place for place, start in enumerate(PUBLISHED) if topic.startswith(start)), len(PUBLISHED))


def folder_of(topic: str) -> str:
    """Return a topic without its last level. An ACL mostly treats the topics of one folder alike."""
    return topic.rpartition("/")[0] or topic
