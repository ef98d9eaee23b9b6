<scene version="2.1.0">
  <bsdf type="itu-radio-material" id="concrete">
    <string name="type" value="concrete"/>
    <float name="thickness" value="0.25"/>
  </bsdf>
  <bsdf type="itu-radio-material" id="brick">
    <string name="type" value="brick"/>
    <float name="thickness" value="0.24"/>
  </bsdf>
  <bsdf type="itu-radio-material" id="glass">
    <string name="type" value="glass"/>
    <float name="thickness" value="0.012"/>
  </bsdf>
  <bsdf type="itu-radio-material" id="metal">
    <string name="type" value="metal"/>
    <float name="thickness" value="0.002"/>
  </bsdf>
  <bsdf type="itu-radio-material" id="wood">
    <string name="type" value="wood"/>
    <float name="thickness" value="0.03"/>
  </bsdf>
  <shape type="obj" id="slabs">
    <string name="filename" value="slabs.obj"/>
    <boolean name="face_normals" value="true"/>
    <ref id="concrete" name="bsdf"/>
  </shape>
  <shape type="obj" id="walls">
    <string name="filename" value="walls.obj"/>
    <boolean name="face_normals" value="true"/>
    <ref id="brick" name="bsdf"/>
  </shape>
  <shape type="obj" id="window">
    <string name="filename" value="window.obj"/>
    <boolean name="face_normals" value="true"/>
    <ref id="glass" name="bsdf"/>
  </shape>
  <shape type="obj" id="core">
    <string name="filename" value="core.obj"/>
    <boolean name="face_normals" value="true"/>
    <ref id="metal" name="bsdf"/>
  </shape>
  <shape type="obj" id="desks">
    <string name="filename" value="desks.obj"/>
    <boolean name="face_normals" value="true"/>
    <ref id="wood" name="bsdf"/>
  </shape>
</scene>
