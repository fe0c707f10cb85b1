"""A controller in a process of its own: `python helics_controller.py BROKER PLAN.json`.

It sends a plan's steps one by one. Put your own decisions in their place.
"""

import json
import sys
from pathlib import Path

import helics

broker, plan = sys.argv[1], json.loads(Path(sys.argv[2]).read_text(encoding="utf-8"))

info = helics.helicsCreateFederateInfo()
info.core_type = "zmq"
info.core_init = f"--federates=1 --broker_address={broker} --local_interface=tcp://127.0.0.1"
helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_PERIOD, 1)
federate = helics.helicsCreateValueFederate("controller", info)
commands = federate.register_publication("change_commands", "string")
step = federate.register_subscription("feeder/step")
voltages = federate.register_subscription("feeder/voltages_magnitude")
federate.enter_executing_mode()

for number, orders in enumerate(plan["steps"], start=1):
    commands.publish(json.dumps(orders))
    federate.request_time(number)
    print(json.dumps({"step": json.loads(step.string), "voltages": json.loads(voltages.string)}))

commands.publish("end")
federate.disconnect()
