"""Is what the aEMP says of a command at a site true by the meters, and does the EMS's own record say the same?"""

from chaos.judges.limits import POLL_S
from chaos.judges.times import spell

GRACE_S = 60
TOLERANCE_W = 100
# A reading sums the latest of each device, and bears the time of the oldest. A silent charger is asked after 1.5 polls.
_SPREAD_S = 1.5 * POLL_S + 10


def untruths(house, delivery, given_s, *, clocks_were_right):
    """`given_s` is when the command was to begin. A verdict's times can be checked only if the clocks were right."""
    number, witness = delivery.command, house.witness
    if delivery.state == "obeyed" and (delivery.acknowledged_at is None or number not in witness.acknowledged_s):
        yield "is obeyed, but the site never acknowledged it"
    if delivery.state not in ("obeyed", "violated") or delivery.max_w is None or not clocks_were_right:
        return
    most_w, due_s = delivery.max_w + TOLERANCE_W, max(given_s, witness.arrived_s.get(number, float("inf")))
    at_s = (delivery.obeyed_at if delivery.state == "obeyed" else delivery.violated_at).timestamp()
    claim = f"is {delivery.state} by a reading of {spell(at_s)}"
    lowest_w, highest_w = house.range_w(at_s, at_s + _SPREAD_S)
    if at_s < due_s - 1e-3:
        yield f"{claim}, from before it had begun and reached the site, at {spell(due_s)}"
    elif delivery.state == "obeyed":
        if lowest_w > most_w:
            yield f"{claim}, when the meters showed {lowest_w:.0f} W for a quota of {delivery.max_w:.0f} W"
        elif delivery.obeyed_w is None or not lowest_w - TOLERANCE_W <= delivery.obeyed_w <= highest_w + TOLERANCE_W:
            yield f"{claim} of {delivery.obeyed_w} W, when the meters showed {lowest_w:.0f} to {highest_w:.0f} W"
    elif highest_w <= most_w:
        yield f"{claim}, when the meters showed only {highest_w:.0f} W for a quota of {delivery.max_w:.0f} W"
    elif at_s < due_s + GRACE_S - 1e-3 and house.range_w(due_s, at_s)[0] > most_w:
        yield f"{claim}, within the grace and before the site had come down"


def disagreements(delivery, records, allowed_w):
    """`records` are the EMS's of that command, and `allowed_w` gives the operator's limit at a time."""

    def was_lifted(at):
        return (delivery.ended_at and delivery.ended_at <= at) or allowed_w(at.timestamp()) > delivery.max_w

    # Until it hears that a command is over, a site goes on judging itself by that command.
    if any(record.violated_at and was_lifted(record.violated_at) for record in records):
        return
    verdicts = {record.obeyed for record in records}
    own = "violated" if False in verdicts else "obeyed" if True in verdicts else None
    if delivery.state in ("obeyed", "violated") and own and own != delivery.state:
        yield f"is {delivery.state} at the aEMP, and {own} in the EMS's record"
    if delivery.state == "violated" and not own:
        yield "is violated at the aEMP, and has no verdict in the EMS's record"
