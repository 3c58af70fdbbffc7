"""From the detections of many images to objects: grouped, linked and classified."""
