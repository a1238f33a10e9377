"""Faults for the proxy in front of a server or an auditor."""

from bondwork._protocol import messages
from bondwork._protocol.encoding import decode, encode


def changing_outputs(change):
    """`change` takes the outputs by task, and gives those to answer with."""

    def fault(request):
        answer = request.forward()
        if request.path != messages.OUTPUTS or not answer or answer[0] != 200:
            return answer
        outputs = decode(messages.Outputs, answer[1], "the outputs").outputs
        return 200, encode(messages.Outputs(change(outputs)))

    return fault


corrupting = changing_outputs(lambda outputs: {task: o + b"!" for task, o in outputs.items()})
withholding = changing_outputs(lambda outputs: {})
